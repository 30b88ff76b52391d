"""Ways to cross a long run of equal cycles without running each of them."""
