"""Reasons to doubt a posterior or its draws, one kind a file."""
