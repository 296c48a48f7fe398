"""The Ryu app: OpenFlow in and out, and no decisions."""
