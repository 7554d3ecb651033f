"""`separate`: its methods, the choice among them, its error estimate and its diagnostics."""
