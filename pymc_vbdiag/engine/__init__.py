"""Estimate a posterior from its density and a start. Nothing here sees a fit."""
