"""Stock for one item or many."""
