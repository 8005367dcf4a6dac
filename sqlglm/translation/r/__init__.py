"""What makes an expression mean what it means in R."""
