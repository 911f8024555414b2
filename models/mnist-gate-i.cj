-- The paper's Model I for the logic tasks: one network, with no programmed structure.
type Image = Real[28, 28]

extern network : Image -> Image -> Bool

def main (left : Image) (right : Image) : Bool = network left right
