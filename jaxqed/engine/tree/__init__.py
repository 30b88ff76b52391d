"""Plans that merge tables pairwise, as a tree."""
