"""The one-line diagram: buses are placed, branches routed, and both drawn as SVG."""
