"""Taking the effect of sequencing depth out of someone else's representation."""
