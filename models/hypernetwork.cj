-- Higher order: a loop whose state is a function, so one recurrence computes another's weights.
def not (b : Bool) : Bool = if b then ff else tt

def after (g : Bool -o Bool) (f : Bool -o Bool) : Bool -o Bool = \b : Bool. g (f b)

def main (f : Bool -o Bool) (n : Nat[10]) : Bool -o Bool = iter f { g -> after not g } n
