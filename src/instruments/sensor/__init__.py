"""From monochromatic brightness to channels."""
