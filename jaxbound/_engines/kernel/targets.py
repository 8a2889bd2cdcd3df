"""The processors that kernels are made for, and LLVM's part in making them."""

from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm


@dataclass(frozen=True)
class Target:
    """A processor, in LLVM's words."""

    triple: str
    cpu: str
    features: str = ""

    @staticmethod
    @cache
    def host() -> "Target":
        features = llvm.get_host_cpu_features().flatten()
        return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)

    @property
    def vector_bytes(self) -> int:
        """Narrower registers are taken in pairs, which hides their latency."""
        return 64 if "+avx512vl" in self.features.split(",") else 32

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            self.cpu, self.features, opt=1, reloc="pic", codemodel="small", jit=True
        )

    def compile(self, source: str) -> bytes:
        """An object file, or PTX. The source is optimised already, but for its variables."""
        machine, context = self.machine(), llvm.create_context()
        with llvm.parse_assembly(source, context) as module:
            module.triple, module.data_layout = self.triple, str(machine.target_data)
            module.verify()
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            tuning = llvm.create_pipeline_tuning_options()
            passes.run(module, llvm.create_pass_builder(machine, tuning))
            if self.triple.startswith("nvptx"):
                return machine.emit_assembly(module).encode()
            return machine.emit_object(module)


def load(code: bytes) -> llvm.ExecutionEngine:
    """Make an object file callable, for as long as the result is kept."""
    empty = llvm.parse_assembly("")
    # This memory manager keeps the code within reach of its constants.
    engine = llvm.create_mcjit_compiler(empty, Target.host().machine(), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
