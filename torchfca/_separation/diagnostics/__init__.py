"""Tests of the mixing model on a fitted result, and the warnings that they lead to."""
