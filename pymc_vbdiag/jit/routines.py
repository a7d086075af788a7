"""The few routines that move data about, in LLVM's assembly language."""

# out[to[i]] = combine(out[to[i]], values[from[i]]), for each i in turn.
_SCATTER = """
define internal void @scatter_{name}(ptr %out, ptr %to, ptr %values, ptr %from, i64 %count) {{
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %to.at = getelementptr i32, ptr %to, i64 %i
  %from.at = getelementptr i32, ptr %from, i64 %i
  %to.i = load i32, ptr %to.at
  %from.i = load i32, ptr %from.at
  %place = getelementptr double, ptr %out, i32 %to.i
  %source = getelementptr double, ptr %values, i32 %from.i
  %old = load double, ptr %place
  %value = load double, ptr %source
  %new = {combine}
  store double %new, ptr %place
  %next = add i64 %i, 1
  %goes.on = icmp ult i64 %next, %count
  br i1 %goes.on, label %loop, label %end
end:
  ret void
}}
"""
_COMBINATIONS = {
    "set": "bitcast double %value to double",
    "add": "fadd double %old, %value",
    "mul": "fmul double %old, %value",
    "maximum": "call double @llvm.maximum.f64(double %old, double %value)",
    "minimum": "call double @llvm.minimum.f64(double %old, double %value)",
}

ROUTINES = {
    f"scatter_{name}": _SCATTER.format(name=name, combine=combine)
    for name, combine in _COMBINATIONS.items()
}
ROUTINES["integer_to_double"] = """
define internal void @integer_to_double(ptr %place) {
  %integer = load i32, ptr %place
  %number = sitofp i32 %integer to double
  store double %number, ptr %place
  ret void
}
"""
ROUTINES["doubles_to_integers"] = """
define internal void @doubles_to_integers(ptr %out, ptr %values, i64 %count) {
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %source = getelementptr double, ptr %values, i64 %i
  %place = getelementptr i32, ptr %out, i64 %i
  %number = load double, ptr %source
  %integer = fptosi double %number to i32
  store i32 %integer, ptr %place
  %next = add i64 %i, 1
  %goes.on = icmp ult i64 %next, %count
  br i1 %goes.on, label %loop, label %end
end:
  ret void
}
"""

DECLARATIONS = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare double @llvm.maximum.f64(double, double)
declare double @llvm.minimum.f64(double, double)
"""
