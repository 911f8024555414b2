-- The XOR gate, as a bilinear map.
def main (x : Bool) (y : Bool) : Bool =
  if x then (if y then ff else tt)
       else (if y then tt else ff)
