"""Masks, odds and a black-box decoder to weighted shots. See docs/methods/decoded-estimates.md."""
