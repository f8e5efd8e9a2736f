"""A block's density in the forms that several samplers share."""
