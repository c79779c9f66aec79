"""What a study returns, with its text and its HTML fragments."""
