//! Safe, read-only handles on a module's values, types and metadata.
//!
//! A handle is never null and cannot outlive its [`Module`]. LLVM casts its arguments without
//! checking them, so each method here checks the kind of its handle before it calls.

use std::ffi::{CStr, CString, c_char, c_uint};
use std::iter::successors;
use std::path::Path;
use std::ptr::null_mut;

use super::api::{Api, PARSING, Ref};

/// Calls a function of llvm-c.
macro_rules! llvm {
    ($module:expr, $name:ident($($argument:expr),*)) => {
        // SAFETY: the references are live and of the kinds that the function takes, by this
        // module's invariant, and each out-parameter points to enough room.
        unsafe { ($module.api.$name)($($argument),*) }
    };
}

mod metadata;

/// `LLVMOpcode`.
pub(super) mod opcode {
    macro_rules! numbers {
        ($($name:ident = $number:literal)*) => { $(pub(in crate::llvm) const $name: u32 = $number;)* };
    }
    pub(super) use numbers;
    numbers! {
        RET = 1 INVOKE = 5 UNREACHABLE = 7 ADD = 8 SUB = 10 MUL = 12 SHL = 20 AND = 23 OR = 24
        XOR = 25 ALLOCA = 26 LOAD = 27 STORE = 28 GEP = 29 TRUNC = 30 ZEXT = 31 SEXT = 32
        PTR_TO_INT = 39 INT_TO_PTR = 40 BITCAST = 41 PHI = 44 CALL = 45 SELECT = 46
        CMPXCHG = 56 ATOMIC_RMW = 57 ADDRESS_CAST = 60 FREEZE = 68 PTR_TO_ADDRESS = 69
    }
}

/// `LLVMValueKind`. Version 23 renumbered those after `INTEGER`, so the last three are our own.
pub(super) mod value {
    super::opcode::numbers! {
        ARGUMENT = 0 FUNCTION = 5 ALIAS = 6 GLOBAL = 8 EXPRESSION = 10 ARRAY = 11 STRUCT = 12
        VECTOR = 13 INTEGER = 18 METADATA = 22 INSTRUCTION = 24 OTHER = 25
    }
}

/// `LLVMTypeKind`.
pub(super) mod ty {
    super::opcode::numbers! { INTEGER = 8 STRUCT = 10 ARRAY = 11 POINTER = 12 VECTOR = 13 METADATA = 14 BYTES = 21 }
}

/// `LLVMMetadataKind`.
pub(super) mod meta {
    super::opcode::numbers! {
        STRING = 0 LOCAL = 2 TUPLE = 4 LOCATION = 5 GLOBAL_EXPRESSION = 7 SUBRANGE = 9 BASIC = 11
        DERIVED = 12 COMPOSITE = 13 SUBROUTINE = 14 SUBPROGRAM = 17 GLOBAL_VARIABLE = 24
        LOCAL_VARIABLE = 25
    }
}

/// Copies a string that LLVM owns.
///
/// # Safety
/// `start` is null, or points to `length` bytes.
unsafe fn copy_text(start: *const c_char, length: usize) -> String {
    if start.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(start.cast(), length) })
        .into_owned()
}

/// A verified module whose local variables have been promoted to values.
pub(super) struct Module {
    api: &'static Api,
    context: Ref,
    raw: Ref,
}

impl Drop for Module {
    fn drop(&mut self) {
        llvm!(self, LLVMContextDispose(self.context));
    }
}

impl Module {
    pub(super) fn parse(api: &'static Api, path: &Path, bytes: &[u8]) -> Result<Self, String> {
        const RETURN_STATUS: i32 = 2;
        let name = path.display().to_string();
        if let Ok(mut parsing) = PARSING.lock() {
            parsing.clone_from(&name);
        }
        let name = CString::new(name).unwrap_or_default();
        // SAFETY: it takes no arguments.
        let context = unsafe { (api.LLVMContextCreate)() };
        let mut module = Self {
            api,
            context,
            raw: null_mut(),
        };
        let (start, mut message) = (bytes.as_ptr().cast(), null_mut());
        let buffer = llvm!(
            module,
            LLVMCreateMemoryBufferWithMemoryRangeCopy(start, bytes.len(), name.as_ptr())
        );
        let failed = llvm!(
            module,
            LLVMParseIRInContext(context, buffer, &mut module.raw, &mut message)
        ) != 0
            || llvm!(
                module,
                LLVMVerifyModule(module.raw, RETURN_STATUS, &mut message)
            ) != 0;
        // SAFETY: whichever of the two calls came last left a C string.
        let complaint = unsafe { CStr::from_ptr(message) }
            .to_string_lossy()
            .trim_end()
            .to_owned();
        llvm!(module, LLVMDisposeMessage(message));
        if failed {
            return Err(complaint);
        }
        module.promote_locals();
        Ok(module)
    }

    /// Unoptimized code keeps every variable in memory, where all its values would mix.
    fn promote_locals(&mut self) {
        const FUNCTION_INDEX: c_uint = c_uint::MAX;
        let name = c"optnone";
        let optnone = llvm!(
            self,
            LLVMGetEnumAttributeKindForName(name.as_ptr(), name.count_bytes())
        );
        for function in self.functions() {
            llvm!(
                self,
                LLVMRemoveEnumAttributeAtIndex(function.raw, FUNCTION_INDEX, optnone)
            );
        }
        let options = llvm!(self, LLVMCreatePassBuilderOptions());
        let error = llvm!(
            self,
            LLVMRunPasses(self.raw, c"function(sroa)".as_ptr(), null_mut(), options)
        );
        if !error.is_null() {
            // The analysis is still right without the pass, only less precise.
            llvm!(self, LLVMConsumeError(error));
        }
        llvm!(self, LLVMDisposePassBuilderOptions(options));
        if let Some(records_to_calls) = self.api.records_to_calls {
            for function in self.functions() {
                // SAFETY: a function's reference is its `this`, and no handle on its body exists.
                unsafe { records_to_calls(function.raw) };
            }
        }
    }

    fn value(&self, raw: Ref) -> Option<Value<'_>> {
        (!raw.is_null()).then_some(Value { module: self, raw })
    }

    fn meta(&self, raw: Ref) -> Option<Meta<'_>> {
        (!raw.is_null()).then_some(Meta { module: self, raw })
    }

    pub(super) fn functions(&self) -> impl Iterator<Item = Value<'_>> {
        let first = self.value(llvm!(self, LLVMGetFirstFunction(self.raw)));
        successors(first, |last| {
            self.value(llvm!(self, LLVMGetNextFunction(last.raw)))
        })
    }

    pub(super) fn globals(&self) -> impl Iterator<Item = Value<'_>> {
        let first = self.value(llvm!(self, LLVMGetFirstGlobal(self.raw)));
        successors(first, |last| {
            self.value(llvm!(self, LLVMGetNextGlobal(last.raw)))
        })
    }

    pub(super) fn aliases(&self) -> impl Iterator<Item = Value<'_>> {
        let first = self.value(llvm!(self, LLVMGetFirstGlobalAlias(self.raw)));
        successors(first, |last| {
            self.value(llvm!(self, LLVMGetNextGlobalAlias(last.raw)))
        })
    }

    pub(super) fn compile_units(&self) -> Vec<Meta<'_>> {
        let name = c"llvm.dbg.cu".as_ptr();
        let count = llvm!(self, LLVMGetNamedMetadataNumOperands(self.raw, name));
        let mut units = vec![null_mut(); count as usize];
        llvm!(
            self,
            LLVMGetNamedMetadataOperands(self.raw, name, units.as_mut_ptr())
        );
        units
            .into_iter()
            .filter_map(|raw| self.value(raw)?.as_meta())
            .collect()
    }
}

macro_rules! handles {
    ($($name:ident)*) => {$(
        #[derive(Clone, Copy)]
        pub(super) struct $name<'m> {
            module: &'m Module,
            raw: Ref,
        }

        impl PartialEq for $name<'_> {
            fn eq(&self, other: &Self) -> bool {
                self.raw == other.raw
            }
        }

        impl Eq for $name<'_> {}

        impl std::hash::Hash for $name<'_> {
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                self.raw.hash(state);
            }
        }
    )*};
}
handles!(Value Type Meta);

/// How a symbol links with those of the same name in other files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Linkage {
    Strong,
    /// Inline, weak or common: any copy will do, and a strong one replaces it.
    Weak,
    Local,
}

impl<'m> Value<'m> {
    pub(super) fn kind(self) -> u32 {
        match llvm!(self.module, LLVMGetValueKind(self.raw)) {
            kind @ ..=value::INTEGER => kind,
            _ if !llvm!(self.module, LLVMIsAInstruction(self.raw)).is_null() => value::INSTRUCTION,
            _ if self.ty().kind() == ty::METADATA => value::METADATA,
            _ => value::OTHER,
        }
    }

    pub(super) fn name(self) -> String {
        let mut length = 0;
        let start = llvm!(self.module, LLVMGetValueName2(self.raw, &mut length));
        // SAFETY: LLVM gave the length with the string.
        unsafe { copy_text(start, length) }
    }

    fn to_type(self, raw: Ref) -> Type<'m> {
        Type {
            module: self.module,
            raw,
        }
    }

    pub(super) fn ty(self) -> Type<'m> {
        self.to_type(llvm!(self.module, LLVMTypeOf(self.raw)))
    }

    /// Of an instruction or constant expression; 0 for anything else.
    pub(super) fn opcode(self) -> u32 {
        let code = match self.kind() {
            value::INSTRUCTION => llvm!(self.module, LLVMGetInstructionOpcode(self.raw)),
            value::EXPRESSION => llvm!(self.module, LLVMGetConstOpcode(self.raw)),
            _ => 0,
        };
        match code {
            opcode::PTR_TO_ADDRESS => opcode::PTR_TO_INT,
            code => code,
        }
    }

    /// A global's only operand is its initializer, and an alias's is its target.
    pub(super) fn operands(self) -> Vec<Self> {
        use value::{ALIAS, ARRAY, EXPRESSION, GLOBAL, INSTRUCTION, STRUCT, VECTOR};
        if !matches!(
            self.kind(),
            INSTRUCTION | EXPRESSION | ARRAY | STRUCT | VECTOR | GLOBAL | ALIAS
        ) {
            return Vec::new();
        }
        let count = llvm!(self.module, LLVMGetNumOperands(self.raw)).unsigned_abs();
        let operand = |index| {
            self.module
                .value(llvm!(self.module, LLVMGetOperand(self.raw, index)))
        };
        (0..count).filter_map(operand).collect()
    }

    /// The callee and the arguments, if this is a call.
    pub(super) fn as_call(self) -> Option<(Self, Vec<Self>)> {
        matches!(self.opcode(), opcode::CALL | opcode::INVOKE).then_some(())?;
        let mut operands = self.operands();
        let callee = operands.pop()?;
        operands.truncate(llvm!(self.module, LLVMGetNumArgOperands(self.raw)) as usize);
        Some((callee, operands))
    }

    pub(super) fn as_integer(self) -> Option<i64> {
        (self.kind() == value::INTEGER && self.ty().size() <= 8)
            .then(|| llvm!(self.module, LLVMConstIntGetSExtValue(self.raw)))
    }

    pub(super) fn as_meta(self) -> Option<Meta<'m>> {
        (self.kind() == value::METADATA).then_some(())?;
        self.module
            .meta(llvm!(self.module, LLVMValueAsMetadata(self.raw)))
    }

    pub(super) fn is_atomic_load(self) -> bool {
        self.opcode() == opcode::LOAD && llvm!(self.module, LLVMGetOrdering(self.raw)) != 0
    }

    /// The type that a GEP indexes, or that an alloca or a symbol holds; else the value's own.
    pub(super) fn inner_type(self) -> Type<'m> {
        self.to_type(match self.opcode() {
            opcode::GEP => match self.module.api.LLVMGetGEPSourceElementType {
                // SAFETY: this is a GEP.
                Some(source_type) => unsafe { source_type(self.raw) },
                // Version 13 has typed pointers.
                None => {
                    let base = self.operands()[0].ty();
                    let pointer = base.element().unwrap_or(base);
                    llvm!(self.module, LLVMGetElementType(pointer.raw))
                }
            },
            opcode::ALLOCA => llvm!(self.module, LLVMGetAllocatedType(self.raw)),
            _ if self.is_symbol() => llvm!(self.module, LLVMGlobalGetValueType(self.raw)),
            _ => self.ty().raw,
        })
    }

    pub(super) fn is_symbol(self) -> bool {
        matches!(self.kind(), value::FUNCTION | value::GLOBAL | value::ALIAS)
    }

    pub(super) fn linkage(self) -> Linkage {
        const EXTERNAL: u32 = 0;
        const INTERNAL: u32 = 8;
        const PRIVATE: u32 = 9;
        match self
            .is_symbol()
            .then(|| llvm!(self.module, LLVMGetLinkage(self.raw)))
        {
            Some(EXTERNAL) => Linkage::Strong,
            Some(INTERNAL | PRIVATE) | None => Linkage::Local,
            Some(_) => Linkage::Weak,
        }
    }

    pub(super) fn is_definition(self) -> bool {
        self.is_symbol() && llvm!(self.module, LLVMIsDeclaration(self.raw)) == 0
    }

    pub(super) fn is_constant_global(self) -> bool {
        self.kind() == value::GLOBAL && llvm!(self.module, LLVMIsGlobalConstant(self.raw)) != 0
    }

    pub(super) fn is_variadic(self) -> bool {
        self.kind() == value::FUNCTION
            && llvm!(self.module, LLVMIsFunctionVarArg(self.inner_type().raw)) != 0
    }

    pub(super) fn parameters(self) -> impl Iterator<Item = Self> {
        let module = self.module;
        let first =
            (self.kind() == value::FUNCTION).then(|| llvm!(module, LLVMGetFirstParam(self.raw)));
        successors(first.and_then(|raw| module.value(raw)), move |last| {
            module.value(llvm!(module, LLVMGetNextParam(last.raw)))
        })
    }

    /// A function's instructions, block by block.
    pub(super) fn blocks(self) -> Vec<Vec<Self>> {
        let module = self.module;
        let present = |raw: Ref| (!raw.is_null()).then_some(raw);
        let first = (self.kind() == value::FUNCTION)
            .then(|| llvm!(module, LLVMGetFirstBasicBlock(self.raw)));
        successors(first.and_then(present), |&last| {
            present(llvm!(module, LLVMGetNextBasicBlock(last)))
        })
        .map(|block| {
            let first = module.value(llvm!(module, LLVMGetFirstInstruction(block)));
            successors(first, |last| {
                module.value(llvm!(module, LLVMGetNextInstruction(last.raw)))
            })
            .collect()
        })
        .collect()
    }

    /// A function's subprogram, an instruction's location or a global's variable.
    pub(super) fn debug_info(self) -> Option<Meta<'m>> {
        let module = self.module;
        match self.kind() {
            value::FUNCTION => module.meta(llvm!(module, LLVMGetSubprogram(self.raw))),
            value::INSTRUCTION => module.meta(llvm!(module, LLVMInstructionGetDebugLoc(self.raw))),
            value::GLOBAL => {
                let mut count = 0;
                let entries = llvm!(module, LLVMGlobalCopyAllMetadata(self.raw, &mut count));
                let expression = (0..count as c_uint)
                    .filter_map(|index| {
                        module.meta(llvm!(
                            module,
                            LLVMValueMetadataEntriesGetMetadata(entries, index)
                        ))
                    })
                    .find(|node| node.kind() == meta::GLOBAL_EXPRESSION);
                llvm!(module, LLVMDisposeValueMetadataEntries(entries));
                expression?.child(0)
            }
            _ => None,
        }
    }
}

impl Type<'_> {
    pub(super) fn kind(self) -> u32 {
        match llvm!(self.module, LLVMGetTypeKind(self.raw)) {
            // From version 23, raw memory that is being copied. A word of it may be a pointer.
            ty::BYTES if self.size() == crate::types::POINTER_SIZE => ty::POINTER,
            ty::BYTES => ty::INTEGER,
            kind => kind,
        }
    }

    fn layout(self) -> Option<Ref> {
        (llvm!(self.module, LLVMTypeIsSized(self.raw)) != 0)
            .then(|| llvm!(self.module, LLVMGetModuleDataLayout(self.module.raw)))
    }

    /// 0 if it has none.
    pub(super) fn size(self) -> i64 {
        self.layout().map_or(0, |layout| {
            llvm!(self.module, LLVMABISizeOfType(layout, self.raw))
        })
    }

    pub(super) fn element(self) -> Option<Self> {
        matches!(self.kind(), ty::ARRAY | ty::VECTOR).then(|| Self {
            raw: llvm!(self.module, LLVMGetElementType(self.raw)),
            ..self
        })
    }

    /// The offset and type of a struct's field.
    pub(super) fn field(self, index: i64) -> Option<(i64, Self)> {
        let layout = self.layout().filter(|_| self.kind() == ty::STRUCT)?;
        let count = llvm!(self.module, LLVMCountStructElementTypes(self.raw));
        let index = c_uint::try_from(index)
            .ok()
            .filter(|&index| index < count)?;
        let raw = llvm!(self.module, LLVMStructGetTypeAtIndex(self.raw, index));
        Some((
            llvm!(self.module, LLVMOffsetOfElement(layout, self.raw, index)),
            Self { raw, ..self },
        ))
    }

    pub(super) fn fields(self) -> impl Iterator<Item = (i64, Self)> {
        (0..).map_while(move |index| self.field(index))
    }

    pub(super) fn struct_name(self) -> Option<String> {
        (self.kind() == ty::STRUCT && llvm!(self.module, LLVMIsLiteralStruct(self.raw)) == 0)
            .then_some(())?;
        let name = llvm!(self.module, LLVMGetStructName(self.raw));
        // SAFETY: a struct's name is a C string.
        let name = (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) })?;
        Some(name.to_string_lossy().into_owned())
    }
}
