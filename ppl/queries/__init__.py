"""What a user can ask of a model besides its posterior: predictions, expectations, and answers on new data."""
