; A CPU's part of handler.ll: it runs a kernel on the calling thread and on some of XLA's own.

; The attribute "header", which the extents and strides of the batch follow. Its last field is the
; place of the operand that holds the address of a monitor, or -1.
%Header = type {i64, i64, i64, i64, i64}  ; digest, scratch, problems, most threads, monitor
; A kernel reads the first six fields. A task may start after the call has returned, so the job
; is on the heap, and its last owner frees it. Its workers are negative once it is closed.
%Job = type {
  i64, i64, ptr, ptr, ptr, ptr,  ; next problem, problems, monitor, operands, results, batch
  ptr, i64, i64, i64, [2 x i64]  ; code, scratch, workers, owners, a monitor that nobody watches
}

@no_memory = constant [41 x i8] c"jaxbound's kernel has run out of memory.\00"

declare ptr @malloc(i64)
declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @jaxbound_yield()
declare i64 @llvm.smin.i64(i64, i64)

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

define internal ptr @execute(ptr %frame) nounwind {
start:
  %attributes = call {ptr, ptr} @code_and_header(ptr %frame)
  %span = extractvalue {ptr, ptr} %attributes, 0
  %header_at = extractvalue {ptr, ptr} %attributes, 1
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
  %code = call ptr @code_in(ptr %slot)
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
  call void @release(ptr %slot)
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
