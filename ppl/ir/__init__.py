"""The one computed form that every density and draw takes. Nothing here knows of models."""
