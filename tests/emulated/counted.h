// A float that counts its arithmetic. A sum, product, quotient, root or other function is one.

static unsigned long long operations;

extern "C" unsigned long long take_operations() { return std::exchange(operations, 0); }

struct Counted {
    float value;

    Counted() = default;
    constexpr Counted(double value) : value(value) {}
    explicit operator double() const { return value; }
    explicit operator int() const { return int(value); }
    explicit operator bool() const { return value != 0; }
    Counted operator-() const { return -value; }
};

#define ARITHMETIC(op)                                                                        \
    inline Counted operator op(Counted a, Counted b) { return ++operations, a.value op b.value; } \
    inline Counted& operator op##=(Counted& a, Counted b) { return a = a op b; }
#define COMPARISON(op) \
    inline bool operator op(Counted a, Counted b) { return a.value op b.value; }
#define FUNCTION(name) \
    inline Counted name(Counted a) { return ++operations, name(a.value); }
ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/)
COMPARISON(<) COMPARISON(>) COMPARISON(<=) COMPARISON(>=) COMPARISON(==) COMPARISON(!=)
FUNCTION(sqrt) FUNCTION(log) FUNCTION(exp) FUNCTION(log1p) FUNCTION(expm1) FUNCTION(atan)
inline Counted pow(Counted a, Counted b) { return ++operations, pow(a.value, b.value); }

#define float Counted
