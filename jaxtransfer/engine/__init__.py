"""The one scan driver, with its batching, tiling and devices. It knows no particular filter."""
