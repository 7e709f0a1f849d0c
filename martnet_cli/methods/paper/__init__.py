"""DeepMartNet as published."""
