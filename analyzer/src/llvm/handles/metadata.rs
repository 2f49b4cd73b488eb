//! The methods of metadata handles.

use std::ptr::null_mut;

use super::{Meta, Ref, Value, copy_text, meta};

impl<'m> Meta<'m> {
    pub(in crate::llvm) fn kind(self) -> u32 {
        llvm!(self.module, LLVMGetMetadataKind(self.raw))
    }

    fn as_value(self) -> Ref {
        llvm!(
            self.module,
            LLVMMetadataAsValue(self.module.context, self.raw)
        )
    }

    fn operands(self) -> Vec<Ref> {
        // The kinds past these are not all nodes.
        if !matches!(
            self.kind(),
            meta::LOCAL | meta::TUPLE..=meta::LOCAL_VARIABLE
        ) {
            return Vec::new();
        }
        let node = self.as_value();
        let mut operands =
            vec![null_mut(); llvm!(self.module, LLVMGetMDNodeNumOperands(node)) as usize];
        llvm!(
            self.module,
            LLVMGetMDNodeOperands(node, operands.as_mut_ptr())
        );
        // From version 21 a type's size and offset are operands too, after its name.
        if self.module.api.version >= 21 && matches!(self.kind(), meta::BASIC..=meta::SUBROUTINE) {
            operands.drain(operands.len().min(3)..operands.len().min(5));
        }
        operands
    }

    pub(in crate::llvm) fn children(self) -> impl Iterator<Item = Self> {
        self.operands()
            .into_iter()
            .filter_map(|raw| self.module.value(raw)?.as_meta())
    }

    pub(in crate::llvm) fn child(self, index: usize) -> Option<Self> {
        self.module.value(*self.operands().get(index)?)?.as_meta()
    }

    /// The value that a debug intrinsic describes.
    pub(in crate::llvm) fn local(self) -> Option<Value<'m>> {
        (self.kind() == meta::LOCAL).then_some(())?;
        self.module.value(*self.operands().first()?)
    }

    /// The string among a node's operands, or an empty one.
    pub(in crate::llvm) fn text(self, index: usize) -> String {
        let Some(string) = self
            .child(index)
            .filter(|child| child.kind() == meta::STRING)
        else {
            return String::new();
        };
        let (string, mut length) = (string.as_value(), 0);
        let start = llvm!(self.module, LLVMGetMDString(string, &mut length));
        // SAFETY: LLVM gave the length with the string.
        unsafe { copy_text(start, length as usize) }
    }

    pub(in crate::llvm) fn line(self) -> u32 {
        match self.kind() {
            meta::LOCATION => llvm!(self.module, LLVMDILocationGetLine(self.raw)),
            meta::SUBPROGRAM => llvm!(self.module, LLVMDISubprogramGetLine(self.raw)),
            meta::GLOBAL_VARIABLE | meta::LOCAL_VARIABLE => {
                llvm!(self.module, LLVMDIVariableGetLine(self.raw))
            }
            meta::COMPOSITE => llvm!(self.module, LLVMDITypeGetLine(self.raw)),
            _ => 0,
        }
    }

    /// A type's size and offset in bytes, and its `DIFlags`.
    pub(in crate::llvm) fn extent(self) -> (i64, i64, u32) {
        if !matches!(self.kind(), meta::BASIC..=meta::SUBROUTINE) {
            return (0, 0, 0);
        }
        let size = llvm!(self.module, LLVMDITypeGetSizeInBits(self.raw));
        let offset = llvm!(self.module, LLVMDITypeGetOffsetInBits(self.raw));
        (
            size.saturating_add(7) / 8,
            offset / 8,
            llvm!(self.module, LLVMDITypeGetFlags(self.raw)),
        )
    }
}
