"""The tests of an answer that can raise a warning, their wording, and their limits."""
