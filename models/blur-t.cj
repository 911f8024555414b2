-- The paper's Model T for `blur`: a trainable map with the type of Model D's iterator.
type Image = Real[28, 28]

extern count : Image -> Nat[10]
param W : Image -o Nat[10] -o Image

def main (!image : Image) : Image = W image (count image)
