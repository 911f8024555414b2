-- The OR gate. Both branches must use y, even where it decides nothing.
def main (x : Bool) (y : Bool) : Bool =
  if x then (if y then tt else tt)
       else (if y then tt else ff)
