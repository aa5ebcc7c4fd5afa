"""The trio-serve service. Its public interface is the command, its settings and its routes."""
