"""What a scan's own singles say of its clock and its detector."""
