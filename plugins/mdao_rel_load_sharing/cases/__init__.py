"""The two I-beams of Bala Subramaniyan, Pan and Du (2019), under three missions."""
