"""Strapdown navigation, written with the public interface alone, so that it can be copied and changed."""
