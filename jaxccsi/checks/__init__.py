"""Checks of derivatives and adjoints against autodiff and finite differences."""
