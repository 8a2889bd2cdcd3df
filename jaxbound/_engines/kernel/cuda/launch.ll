; A GPU's part of handler.ll: it launches a kernel on XLA's stream. The kernel's parameters are the
; addresses of the operands and then of the results.

%Header = type {i64, i64, i64}  ; digest, blocks, threads in a block

@not_loaded = constant [47 x i8] c"jaxbound's kernel could not be loaded on a GPU\00"
@not_launched = constant [61 x i8] c"jaxbound's kernel could not be launched (CUDA error %d): %s.\00"

declare i32 @cuLaunchKernel(ptr, i32, i32, i32, i32, i32, i32, i32, ptr, ptr, ptr)
declare i32 @cuGetErrorString(i32, ptr)
declare i32 @snprintf(ptr, i64, ptr, ...)

; For each buffer of the list, note where its address is kept. Returns the place after the last.
define internal ptr @append(ptr %parameters, ptr %list) nounwind {
start:
  %count_at = getelementptr %Buffers, ptr %list, i64 0, i32 2
  %count = load i64, ptr %count_at
  %buffers = call ptr @buffers(ptr %list)
  br label %test
test:
  %place = phi i64 [0, %start], [%following, %note]
  %parameter = getelementptr ptr, ptr %parameters, i64 %place
  %more = icmp slt i64 %place, %count
  br i1 %more, label %note, label %done
note:
  %buffer_at = getelementptr ptr, ptr %buffers, i64 %place
  %buffer = load ptr, ptr %buffer_at
  %data_at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  store ptr %data_at, ptr %parameter
  %following = add i64 %place, 1
  br label %test
done:
  ret ptr %parameter
}

define internal ptr @driver_failure(ptr %frame, i32 %status) nounwind {
  %text_at = alloca ptr
  %message = alloca [256 x i8]
  call i32 @cuGetErrorString(i32 %status, ptr %text_at)
  %text = load ptr, ptr %text_at
  call i32 (ptr, i64, ptr, ...) @snprintf(ptr %message, i64 256, ptr @not_launched, i32 %status, ptr %text)
  %error = call ptr @failure(ptr %frame, ptr %message, i32 13)
  ret ptr %error
}

define internal ptr @execute(ptr %frame) nounwind {
start:
  %parameters = alloca [512 x ptr]
  %request = alloca {i64, ptr, ptr, ptr}  ; context, stream
  %context_at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context_at
  %asked = insertvalue {i64, ptr, ptr, ptr} {i64 32, ptr null, ptr null, ptr null}, ptr %context, 2
  store {i64, ptr, ptr, ptr} %asked, ptr %request
  %get_stream = call ptr @api_function(ptr %frame, i64 4)
  %no_stream = call ptr %get_stream(ptr %request)
  %has_stream = icmp eq ptr %no_stream, null
  br i1 %has_stream, label %find, label %refused
refused:
  ret ptr %no_stream
find:
  %attributes = call {ptr, ptr} @code_and_header(ptr %frame)
  %span = extractvalue {ptr, ptr} %attributes, 0
  %header_at = extractvalue {ptr, ptr} %attributes, 1
  %header = load %Header, ptr %header_at
  %digest = extractvalue %Header %header, 0
  %slot = call ptr @acquire(i64 %digest, ptr %span)
  %has_code = icmp ne ptr %slot, null
  br i1 %has_code, label %launch, label %missing
missing:
  %no_code = call ptr @failure(ptr %frame, ptr @not_loaded, i32 13)
  ret ptr %no_code
launch:
  %operands = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %rest = call ptr @append(ptr %parameters, ptr %operands)
  call ptr @append(ptr %rest, ptr %results)
  %answer = load {i64, ptr, ptr, ptr}, ptr %request
  %stream = extractvalue {i64, ptr, ptr, ptr} %answer, 3
  %wide_blocks = extractvalue %Header %header, 1
  %wide_threads = extractvalue %Header %header, 2
  %blocks = trunc i64 %wide_blocks to i32
  %threads = trunc i64 %wide_threads to i32
  %kernel = call ptr @code_in(ptr %slot)
  %status = call i32 @cuLaunchKernel(
    ptr %kernel, i32 %blocks, i32 1, i32 1, i32 %threads, i32 1, i32 1,
    i32 0, ptr %stream, ptr %parameters, ptr null
  )
  call void @release(ptr %slot)
  %has_launched = icmp eq i32 %status, 0
  br i1 %has_launched, label %done, label %failed
failed:
  %error = call ptr @driver_failure(ptr %frame, i32 %status)
  ret ptr %error
done:
  ret ptr null
}
