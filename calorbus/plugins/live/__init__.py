"""What the drivers of live instruments share."""
