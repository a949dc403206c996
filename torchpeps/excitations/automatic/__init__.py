"""What `accuracy=` and `pairing="auto"` choose for the user: pairing, χ and a small basis."""
