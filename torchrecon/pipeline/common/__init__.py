"""What images and traces share."""
