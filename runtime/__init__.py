"""Everything that starts from an ONNX file: sessions, values, linking and the torch loader."""
