"""Programs that make the figures and measurements in the docs. Run them from the checkout."""
