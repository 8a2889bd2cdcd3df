; The way from XLA into a kernel: one handler, for all kernels, of XLA's foreign function interface.
; It finds the kernel's code, and runs it on the calling thread and on some of XLA's own.

; These follow xla/ffi/api/c_api.h, version 0.3. Each starts with its size and a list of extensions.
%Version = type {i64, ptr, i32, i32}                     ; major, minor
%Api = type {i64, ptr, %Version, ptr, [13 x ptr]}        ; internal, functions
%Buffers = type {i64, ptr, i64, ptr, ptr}                ; count, kinds, buffers
%Buffer = type {i64, ptr, i32, ptr}                      ; dtype, data
%Attributes = type {i64, ptr, i64, ptr, ptr, ptr}        ; count, kinds, names, values
%Frame = type {i64, ptr, ptr, ptr, i32, %Buffers, %Buffers, %Attributes} ; api, context, stage
%Extension = type {i64, i32, ptr, ptr}                   ; kind, next, metadata
%Metadata = type {i64, %Version, i32, i64}               ; traits, type of the state

; The attribute "header", which the extents and strides of the batch follow. Its last field is the
; place of the operand that holds the address of a monitor, or -1.
%Header = type {i64, i64, i64, i64, i64}  ; digest, scratch, problems, most threads, monitor
; A place for loaded code. Its users are negative while Python changes it.
%Slot = type {i64, i64, ptr}                             ; digest, users, code
; A kernel reads the first six fields. A task may start after the call has returned, so the job
; is on the heap, and its last owner frees it. Its workers are negative once it is closed.
%Job = type {
  i64, i64, ptr, ptr, ptr, ptr,  ; next problem, problems, monitor, operands, results, batch
  ptr, i64, i64, i64, [2 x i64]  ; code, scratch, workers, owners, a monitor that nobody watches
}

@slots = global [256 x %Slot] zeroinitializer
@load_code = global ptr null
@other_version = constant [60 x i8] c"jaxbound's kernels do not know this version of XLA's calls.\00"
@no_memory = constant [41 x i8] c"jaxbound's kernel has run out of memory.\00"

declare ptr @malloc(i64)
declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @jaxbound_yield()
declare i64 @llvm.smin.i64(i64, i64)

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

; Call a function of the thread pool, whose arguments are the context and up to two pointers.
define internal i1 @ask_pool(ptr %frame, i64 %number, i64 %size, ptr %first, ptr %second) nounwind {
start:
  %request = alloca {i64, ptr, ptr, ptr, ptr}
  %context_at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context_at
  %0 = insertvalue {i64, ptr, ptr, ptr, ptr} zeroinitializer, i64 %size, 0
  %1 = insertvalue {i64, ptr, ptr, ptr, ptr} %0, ptr %context, 2
  %2 = insertvalue {i64, ptr, ptr, ptr, ptr} %1, ptr %first, 3
  %3 = insertvalue {i64, ptr, ptr, ptr, ptr} %2, ptr %second, 4
  store {i64, ptr, ptr, ptr, ptr} %3, ptr %request
  %function = call ptr @api_function(ptr %frame, i64 %number)
  %error = call ptr %function(ptr %request)
  %granted = icmp eq ptr %error, null
  br i1 %granted, label %done, label %refused
refused:  ; There is no pool, so the caller works alone.
  %4 = insertvalue {i64, ptr, ptr} {i64 24, ptr null, ptr null}, ptr %error, 2
  store {i64, ptr, ptr} %4, ptr %request
  %destroy = call ptr @api_function(ptr %frame, i64 2)
  call void %destroy(ptr %request)
  br label %done
done:
  ret i1 %granted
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

; Take problems until none is left. A thread without memory leaves them to the others.
define internal void @work(ptr %job) nounwind {
start:
  %scratch_at = getelementptr %Job, ptr %job, i64 0, i32 7
  %scratch = load i64, ptr %scratch_at
  %padded = add i64 %scratch, 64
  %memory = call ptr @malloc(i64 %padded)
  %lacking = icmp eq ptr %memory, null
  br i1 %lacking, label %done, label %run
run:
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %skipped = and i64 %negated, 63
  %aligned = getelementptr i8, ptr %memory, i64 %skipped
  %code_at = getelementptr %Job, ptr %job, i64 0, i32 6
  %code = load ptr, ptr %code_at
  call void %code(ptr %job, ptr %aligned)
  call void @free(ptr %memory)
  br label %done
done:
  ret void
}

define internal void @disown(ptr %job) nounwind {
  %owners_at = getelementptr %Job, ptr %job, i64 0, i32 9
  %owners = call i64 @add(ptr %owners_at, i64 -1)
  %was_last = icmp eq i64 %owners, 1
  %unowned = select i1 %was_last, ptr %job, ptr null
  call void @free(ptr %unowned)
  ret void
}

define internal void @task(ptr %job) nounwind {
start:
  %workers_at = getelementptr %Job, ptr %job, i64 0, i32 8
  %workers = call i64 @add(ptr %workers_at, i64 1)
  %is_open = icmp sge i64 %workers, 0
  br i1 %is_open, label %help, label %done
help:
  call void @work(ptr %job)
  br label %done
done:
  call i64 @add(ptr %workers_at, i64 -1)
  call void @disown(ptr %job)
  ret void
}

; The caller works too, and waits only for tasks that have started, so a busy pool cannot block it.
define internal void @share(ptr %frame, ptr %job, i64 %most) nounwind {
start:
  %available_at = alloca i64
  store i64 1, ptr %available_at
  %owners_at = getelementptr %Job, ptr %job, i64 0, i32 9
  %workers_at = getelementptr %Job, ptr %job, i64 0, i32 8
  call i1 @ask_pool(ptr %frame, i64 12, i64 32, ptr %available_at, ptr null)
  %available = load i64, ptr %available_at
  %threads = call i64 @llvm.smin.i64(i64 %available, i64 %most)
  br label %count
count:
  %hired = phi i64 [1, %start], [%one_more, %hire]
  %wanted = icmp slt i64 %hired, %threads
  br i1 %wanted, label %hire, label %join
hire:
  call i64 @add(ptr %owners_at, i64 1)
  %scheduled = call i1 @ask_pool(ptr %frame, i64 11, i64 40, ptr @task, ptr %job)
  %refund = select i1 %scheduled, i64 0, i64 -1
  call i64 @add(ptr %owners_at, i64 %refund)
  %one_more = add i64 %hired, 1
  br label %count
join:
  call void @work(ptr %job)
  br label %close
close:
  %exchange = cmpxchg ptr %workers_at, i64 0, i64 -4294967296 seq_cst monotonic
  %closed = extractvalue {i64, i1} %exchange, 1
  br i1 %closed, label %done, label %wait
wait:
  call i32 @jaxbound_yield()
  br label %close
done:
  ret void
}

define internal ptr @buffers(ptr %list) nounwind {
  %buffers_at = getelementptr %Buffers, ptr %list, i64 0, i32 4
  %buffers = load ptr, ptr %buffers_at
  ret ptr %buffers
}

define internal ptr @execute(ptr %frame) nounwind {
start:
  ; The attributes are "code", a span of bytes, and "header", an array.
  %values_at = getelementptr %Frame, ptr %frame, i64 0, i32 7, i32 5
  %values = load ptr, ptr %values_at
  %both = load {ptr, ptr}, ptr %values
  %span = extractvalue {ptr, ptr} %both, 0
  %array_at = extractvalue {ptr, ptr} %both, 1
  %array = load {i32, i64, ptr}, ptr %array_at
  %header_at = extractvalue {i32, i64, ptr} %array, 2
  %header = load %Header, ptr %header_at
  %digest = extractvalue %Header %header, 0
  %job = call ptr @calloc(i64 12, i64 8)
  %has_job = icmp ne ptr %job, null
  br i1 %has_job, label %find, label %failed
find:
  %slot = call ptr @acquire(i64 %digest, ptr %span)
  %has_code = icmp ne ptr %slot, null
  br i1 %has_code, label %gather, label %abandon
gather:
  %operand_list = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %operands = call ptr @buffers(ptr %operand_list)
  %result_list = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %results = call ptr @buffers(ptr %result_list)
  %own = getelementptr %Job, ptr %job, i64 0, i32 10
  %place = extractvalue %Header %header, 4
  %is_watched = icmp sge i64 %place, 0
  br i1 %is_watched, label %watched, label %run
watched:
  %operand_at = getelementptr ptr, ptr %operands, i64 %place
  %operand = load ptr, ptr %operand_at
  %data_at = getelementptr %Buffer, ptr %operand, i64 0, i32 3
  %data = load ptr, ptr %data_at
  %given = load ptr, ptr %data, align 4
  br label %run
run:
  %monitor = phi ptr [%own, %gather], [%given, %watched]
  %batch = getelementptr %Header, ptr %header_at, i64 1
  %code_at = getelementptr %Slot, ptr %slot, i64 0, i32 2
  %code = load ptr, ptr %code_at
  %scratch = extractvalue %Header %header, 1
  %problems = extractvalue %Header %header, 2
  %most = extractvalue %Header %header, 3
  %0 = insertvalue %Job zeroinitializer, i64 %problems, 1
  %1 = insertvalue %Job %0, ptr %monitor, 2
  %2 = insertvalue %Job %1, ptr %operands, 3
  %3 = insertvalue %Job %2, ptr %results, 4
  %4 = insertvalue %Job %3, ptr %batch, 5
  %5 = insertvalue %Job %4, ptr %code, 6
  %6 = insertvalue %Job %5, i64 %scratch, 7
  %7 = insertvalue %Job %6, i64 1, 9
  store %Job %7, ptr %job
  call void @share(ptr %frame, ptr %job, i64 %most)
  %users_at = getelementptr %Slot, ptr %slot, i64 0, i32 1
  call i64 @add(ptr %users_at, i64 -1)
  %taken = load i64, ptr %job
  call void @disown(ptr %job)
  %has_run = icmp sgt i64 %taken, 0
  br i1 %has_run, label %done, label %failed
abandon:
  call void @free(ptr %job)
  br label %failed
failed:
  %error = call ptr @failure(ptr %frame, ptr @no_memory, i32 8)
  ret ptr %error
done:
  ret ptr null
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
