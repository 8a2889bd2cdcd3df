; What a kernel on a CPU takes from the C library, which a GPU lacks. These are seldom called, so
; they are written to be exact and short.

; The binary digits of 2/pi, after a word of zeros that stands before the point.
@two_over_pi = internal addrspace(1) constant [20 x i64] [
  i64 u0x0000000000000000, i64 u0xA2F9836E4E441529, i64 u0xFC2757D1F534DDC0, i64 u0xDB6295993C439041,
  i64 u0xFE5163ABDEBBC561, i64 u0xB7246E3A424DD2E0, i64 u0x06492EEA09D1921C, i64 u0xFE1DEB1CB129A73E,
  i64 u0xE88235F52EBB4484, i64 u0xE99C7026B45F7E41, i64 u0x3991D639835339F4, i64 u0x9C845F8BBDF9283B,
  i64 u0x1FF897FFDE05980F, i64 u0xEF2F118B5A0A6D1F, i64 u0x6D367ECF27CB09B7, i64 u0x4F463F669E5FEA2D,
  i64 u0x7527BAC7EBE5F17B, i64 u0x3D0739F78A5292EA, i64 u0x6BFB5FB11F8D5D08, i64 u0x56033046FC7B6BAB
]

; Payne and Hanek's reduction, for |x| of 1024 or more: n and r, where |x| = n pi/2 + r, modulo 2 pi.
define internal {i32, double} @reduce(double %x) nounwind {
start:
  %bits = bitcast double %x to i64
  %fraction = and i64 %bits, u0x000FFFFFFFFFFFFF
  %significand = or i64 %fraction, u0x0010000000000000
  %signed_exponent = lshr i64 %bits, 52
  %exponent = and i64 %signed_exponent, 2047
  ; |x| is the significand times 2^(exponent - 1075). Digits that make whole turns are skipped.
  %skipped = sub i64 %exponent, 1013
  %first = lshr i64 %skipped, 6
  br label %gather
gather:
  %count = phi i64 [0, %start], [%counted, %gather]
  %so_far = phi i256 [0, %start], [%digits, %gather]
  %place = add i64 %first, %count
  %word_at = getelementptr i64, ptr addrspace(1) @two_over_pi, i64 %place
  %word = load i64, ptr addrspace(1) %word_at
  %wide_word = zext i64 %word to i256
  %moved = shl i256 %so_far, 64
  %digits = or i256 %moved, %wide_word
  %counted = add i64 %count, 1
  %more = icmp ult i64 %counted, 4
  br i1 %more, label %gather, label %multiply
multiply:
  %spare = and i64 %skipped, 63
  %shift = zext i64 %spare to i256
  %window = shl i256 %digits, %shift
  %factor = zext i64 %significand to i256
  %turns = mul i256 %window, %factor
  ; Its two highest bits count quarter turns, and the rest, taken as signed, is within half of one.
  %eighths = lshr i256 %turns, 253
  %few_eighths = trunc i256 %eighths to i32
  %rounded = add i32 %few_eighths, 1
  %quarters = lshr i32 %rounded, 1
  %leading = lshr i256 %turns, 126
  %rest = trunc i256 %leading to i128
  %is_negative = icmp slt i128 %rest, 0
  %negated = sub i128 0, %rest
  %size = select i1 %is_negative, i128 %negated, i128 %rest
  %high_bits = lshr i128 %size, 64
  %high_word = trunc i128 %high_bits to i64
  %low_word = trunc i128 %size to i64
  %high = uitofp i64 %high_word to double
  %low = uitofp i64 %low_word to double
  %small = fmul double %low, 0x3BF0000000000000  ; 2^-64
  %sum = fadd double %high, %small
  %unit = select i1 %is_negative, double 0xBBF921FB54442D18, double 0x3BF921FB54442D18  ; 2^-64 pi/2
  %angle = fmul double %sum, %unit
  %half = insertvalue {i32, double} poison, i32 %quarters, 0
  %both = insertvalue {i32, double} %half, double %angle, 1
  ret {i32, double} %both
}

; sin(|x| + ahead pi/2), by Taylor's series. It is NaN if x is infinite.
define internal double @shifted_sine(double %x, i32 %ahead) nounwind noinline {
start:
  %reduced = call {i32, double} @reduce(double %x)
  %own = extractvalue {i32, double} %reduced, 0
  %angle = extractvalue {i32, double} %reduced, 1
  %quarters = add i32 %own, %ahead
  %is_cosine = trunc i32 %quarters to i1
  %highest = select i1 %is_cosine, i32 18, i32 19
  %square = fmul double %angle, %angle
  br label %horner
horner:
  %power = phi i32 [%highest, %start], [%lower, %horner]
  %tail = phi double [1.0, %start], [%series, %horner]
  %below = sub i32 %power, 1
  %product = mul i32 %power, %below
  %divisor = uitofp i32 %product to double
  %ratio = fdiv double %square, %divisor
  %term = fmul double %ratio, %tail
  %series = fsub double 1.0, %term
  %lower = sub i32 %power, 2
  %more = icmp ugt i32 %lower, 1
  br i1 %more, label %horner, label %done
done:
  %sine = fmul double %angle, %series
  %value = select i1 %is_cosine, double %series, double %sine
  %halves = lshr i32 %quarters, 1
  %is_opposite = trunc i32 %halves to i1
  %opposite = fneg double %value
  %signed = select i1 %is_opposite, double %opposite, double %value
  %zero_or_nan = fsub double %x, %x
  %result = fadd double %signed, %zero_or_nan
  ret double %result
}

define internal double @jaxbound_sin(double %x) nounwind {
  %is_negative = fcmp olt double %x, 0.0
  %ahead = select i1 %is_negative, i32 2, i32 0
  %result = call double @shifted_sine(double %x, i32 %ahead)
  ret double %result
}

define internal double @jaxbound_cos(double %x) nounwind {
  %result = call double @shifted_sine(double %x, i32 1)
  ret double %result
}

define internal double @size_of(double %x) nounwind {
  %bits = bitcast double %x to i64
  %unsigned = and i64 %bits, u0x7FFFFFFFFFFFFFFF
  %size = bitcast i64 %unsigned to double
  ret double %size
}

; C's fmod, by long division in which every subtraction is exact. LLVM's own would round.
define internal double @jaxbound_remainder(double %x, double %y) nounwind noinline {
start:
  %dividend = call double @size_of(double %x)
  %divisor = call double @size_of(double %y)
  %is_finite = fcmp olt double %dividend, 0x7FF0000000000000
  %is_divisor = fcmp ogt double %divisor, 0.0
  %is_defined = and i1 %is_finite, %is_divisor
  br i1 %is_defined, label %raise, label %undefined
undefined:
  ret double 0x7FF8000000000000
raise:
  %highest = phi double [%divisor, %start], [%doubled, %raise]
  %doubled = fmul double %highest, 2.0
  %has_room = fcmp ole double %doubled, %dividend
  br i1 %has_room, label %raise, label %subtract
subtract:
  %multiple = phi double [%highest, %raise], [%halved, %subtract]
  %before = phi double [%dividend, %raise], [%rest, %subtract]
  %fits = fcmp oge double %before, %multiple
  %less = fsub double %before, %multiple
  %rest = select i1 %fits, double %less, double %before
  %halved = fmul double %multiple, 0.5
  %more = fcmp ogt double %multiple, %divisor
  br i1 %more, label %subtract, label %done
done:
  %bits = bitcast double %x to i64
  %is_negative = icmp slt i64 %bits, 0
  %negated = fneg double %rest
  %result = select i1 %is_negative, double %negated, double %rest
  ret double %result
}
