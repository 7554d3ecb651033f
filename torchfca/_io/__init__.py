"""Users' files and our stored formats: reading, checking and writing them."""
