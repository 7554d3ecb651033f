"""The methods of `separate`, and the choice among them."""
