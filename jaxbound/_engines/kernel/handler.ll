; The way from XLA into a kernel: a handler of XLA's foreign function interface, which serves all
; kernels of a platform. The platform's own file follows this one, and defines @execute.

; These follow xla/ffi/api/c_api.h, version 0.3. Each starts with its size and a list of extensions.
%Version = type {i64, ptr, i32, i32}                     ; major, minor
%Api = type {i64, ptr, %Version, ptr, [13 x ptr]}        ; internal, functions
%Buffers = type {i64, ptr, i64, ptr, ptr}                ; count, kinds, buffers
%Buffer = type {i64, ptr, i32, ptr}                      ; dtype, data
%Attributes = type {i64, ptr, i64, ptr, ptr, ptr}        ; count, kinds, names, values
%Frame = type {i64, ptr, ptr, ptr, i32, %Buffers, %Buffers, %Attributes} ; api, context, stage
%Extension = type {i64, i32, ptr, ptr}                   ; kind, next, metadata
%Metadata = type {i64, %Version, i32, i64}               ; traits, type of the state

; A place for loaded code. Its users are negative while Python changes it.
%Slot = type {i64, i64, ptr}                             ; digest, users, code

@slots = global [256 x %Slot] zeroinitializer
@load_code = global ptr null
@other_version = constant [60 x i8] c"jaxbound's kernels do not know this version of XLA's calls.\00"

define i64 @add(ptr %counter, i64 %change) nounwind {
  %before = atomicrmw add ptr %counter, i64 %change seq_cst
  ret i64 %before
}

define internal ptr @api_function(ptr %frame, i64 %number) nounwind {
  %api_at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api_at
  %function_at = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %number
  %function = load ptr, ptr %function_at
  ret ptr %function
}

define internal ptr @failure(ptr %frame, ptr %message, i32 %code) nounwind {
  %request = alloca {i64, ptr, ptr, i32}
  %1 = insertvalue {i64, ptr, ptr, i32} {i64 28, ptr null, ptr null, i32 0}, ptr %message, 2
  %2 = insertvalue {i64, ptr, ptr, i32} %1, i32 %code, 3
  store {i64, ptr, ptr, i32} %2, ptr %request
  %create = call ptr @api_function(ptr %frame, i64 0)
  %error = call ptr %create(ptr %request)
  ret ptr %error
}

; The slot with this digest, marked as in use. If there is none, Python loads the code again.
define internal ptr @acquire(i64 %digest, ptr %code) nounwind {
start:
  br label %look
look:
  %place = phi i64 [0, %start], [%following, %next], [0, %missing]
  %slot = getelementptr %Slot, ptr @slots, i64 %place
  %seen = load atomic i64, ptr %slot monotonic, align 8
  %matches = icmp eq i64 %seen, %digest
  br i1 %matches, label %take, label %next
take:
  %users_at = getelementptr %Slot, ptr %slot, i64 0, i32 1
  %users = call i64 @add(ptr %users_at, i64 1)
  %again = load atomic i64, ptr %slot seq_cst, align 8
  %unlocked = icmp sge i64 %users, 0
  %unchanged = icmp eq i64 %again, %digest
  %held = and i1 %unlocked, %unchanged
  br i1 %held, label %found, label %release
release:
  call i64 @add(ptr %users_at, i64 -1)
  br label %next
next:
  %following = add i64 %place, 1
  %more = icmp slt i64 %following, 256
  br i1 %more, label %look, label %missing
missing:
  %load = load ptr, ptr @load_code
  %loaded = call i32 %load(i64 %digest, ptr %code)
  %retry = icmp eq i32 %loaded, 1
  br i1 %retry, label %look, label %found
found:
  %result = phi ptr [%slot, %take], [null, %missing]
  ret ptr %result
}

define internal ptr @code_in(ptr %slot) nounwind {
  %code_at = getelementptr %Slot, ptr %slot, i64 0, i32 2
  %code = load ptr, ptr %code_at
  ret ptr %code
}

define internal void @release(ptr %slot) nounwind {
  %users_at = getelementptr %Slot, ptr %slot, i64 0, i32 1
  call i64 @add(ptr %users_at, i64 -1)
  ret void
}

define internal ptr @buffers(ptr %list) nounwind {
  %buffers_at = getelementptr %Buffers, ptr %list, i64 0, i32 4
  %buffers = load ptr, ptr %buffers_at
  ret ptr %buffers
}

; The attributes are "code", a span of bytes, and "header", integers of which the first is its digest.
define internal {ptr, ptr} @code_and_header(ptr %frame) nounwind {
  %values_at = getelementptr %Frame, ptr %frame, i64 0, i32 7, i32 5
  %values = load ptr, ptr %values_at
  %both = load {ptr, ptr}, ptr %values
  %array_at = extractvalue {ptr, ptr} %both, 1
  %array = load {i32, i64, ptr}, ptr %array_at
  %header = extractvalue {i32, i64, ptr} %array, 2
  %found = insertvalue {ptr, ptr} %both, ptr %header, 1
  ret {ptr, ptr} %found
}

define ptr @handler(ptr %frame) nounwind {
start:
  %extension_at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension_at
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %check, label %inspect
inspect:
  %fields = load %Extension, ptr %extension
  %kind = extractvalue %Extension %fields, 1
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %describe, label %check
describe:
  %metadata = extractvalue %Extension %fields, 3
  %version_at = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store {%Version, i32, i64} {%Version {i64 24, ptr null, i32 0, i32 3}, i32 0, i64 0}, ptr %version_at
  ret ptr null
check:  ; A later minor version only adds to the end of a structure.
  %api_at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api_at
  %theirs_at = getelementptr %Api, ptr %api, i64 0, i32 2
  %theirs = load %Version, ptr %theirs_at
  %major = extractvalue %Version %theirs, 2
  %minor = extractvalue %Version %theirs, 3
  %is_same = icmp eq i32 %major, 0
  %is_recent = icmp sge i32 %minor, 3
  %is_known = and i1 %is_same, %is_recent
  br i1 %is_known, label %run, label %unknown
run:
  %outcome = call ptr @execute(ptr %frame)
  ret ptr %outcome
unknown:
  %error = call ptr @failure(ptr %frame, ptr @other_version, i32 9)
  ret ptr %error
}
