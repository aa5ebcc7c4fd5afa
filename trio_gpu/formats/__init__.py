"""Files in and out. A container gives tables, a layout names their columns, and rows become events."""
