"""What a camera or a scanner adds to a mixture: motion, tone curves, blur and show-through."""
