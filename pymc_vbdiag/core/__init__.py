"""The interfaces and records that the layers share."""
