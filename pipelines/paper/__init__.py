"""The experiments of Wang and Kim (JMLR 23, 2022), run through the package's public interface."""
