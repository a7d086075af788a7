"""The few coordinates given which a posterior is near normal, as the upper rungs use them."""
