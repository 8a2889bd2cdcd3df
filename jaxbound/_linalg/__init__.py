"""Dense linear algebra, written so that a kernel can hold the small cases."""
