"""Point sources in images and volumes."""
