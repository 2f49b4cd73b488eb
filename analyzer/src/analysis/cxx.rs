//! The parts of libstdc++ that are compiled into the library: strings, the links of trees and
//! lists, and starting a thread. The rest of the containers is in headers, and is analyzed as code.

use super::builder::{Builder, Route, Site};
use super::graph::NodeId;
use super::shape::Shape;
use crate::ir::SymbolId;

/// `_Rb_tree_node_base`'s parent, left and right.
const TREE_LINKS: [i64; 3] = [8, 16, 24];
/// `_List_node_base`'s next and previous.
const LIST_LINKS: [i64; 2] = [0, 8];
/// Where `thread::_State`'s vtable has `_M_run`.
const RUN_SLOT: i64 = 16;

/// Splits a mangled member of `std::string` into the method's name and the rest.
pub(super) fn string_method(symbol: &str) -> Option<(&str, &str)> {
    let rest = symbol.strip_prefix("_ZN")?.trim_start_matches('K');
    let rest = rest.strip_prefix("St7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE")?;
    let digits = rest.find(|c: char| !c.is_ascii_digit())?;
    // Operators, constructors and destructors have two letters and no length.
    rest[digits..].split_at_checked(rest[..digits].parse().unwrap_or(2))
}

impl<'p> Builder<'p> {
    pub(super) fn cxx(&mut self, site: &Site<'p>, callee: SymbolId, symbol: &str) -> Option<()> {
        if let Some((method, rest)) = string_method(symbol) {
            return self.string(site, callee, method, rest);
        }
        let arguments = site.arguments.iter().copied().flatten();
        if symbol.starts_with("_Zdl") || symbol.starts_with("_Zda") {
            // operator delete reads nothing.
        } else if symbol.contains("_Rb_tree_insert_and_rebalance") {
            let (node, header) = (site.argument(1)?, site.argument(3)?);
            let root = self.loaded(site, header, TREE_LINKS[0]);
            let nodes = self.union([node, root]);
            let owners = self.union([nodes, header]);
            self.link(site, owners, nodes, &TREE_LINKS);
        } else if symbol.contains("_Rb_tree_increment") || symbol.contains("_Rb_tree_decrement") {
            let nodes = self.union([site.argument(0)?]);
            for offset in TREE_LINKS {
                let next = self.loaded(site, nodes, offset);
                self.graph.edge(next, nodes);
            }
            self.touch(site, nodes, 1, false);
            self.returns(site, nodes);
        } else if symbol.contains("_Rb_tree_rebalance_for_erase") {
            self.touch(site, site.argument(0)?, 1, true);
            self.returns(site, site.argument(0)?);
        } else if symbol.starts_with("_ZNSt8__detail15_List_node_base") {
            let nodes = self.union(arguments);
            let next = self.loaded(site, nodes, LIST_LINKS[0]);
            self.graph.edge(next, nodes);
            self.link(site, nodes, nodes, &LIST_LINKS);
        } else if symbol.starts_with("_ZNSt6thread15_M_start_thread") {
            let state = self.loaded(site, site.argument(1)?, 0);
            let vtable = self.loaded(site, state, 0);
            let run = self.loaded(site, vtable, RUN_SLOT);
            self.call_back(site, Some(run), Route::Pointer, vec![Some(state)]);
        } else {
            self.opaque(site, callee);
            if symbol.starts_with("_ZSt") && symbol.contains("basic_string") {
                self.read_text(site, arguments);
            }
            if symbol.starts_with("_ZSt7getline")
                || symbol.starts_with("_ZStrsIcSt11char_traitsIcESaIcEE")
            {
                self.grow(site, callee, site.argument(1)?);
            } else if symbol.contains("basic_")
                && symbol.contains("stream")
                && symbol.ends_with("3strEv")
            {
                self.grow(site, callee, site.argument(0)?);
            }
        }
        Some(())
    }

    fn link(&mut self, site: &Site<'p>, owners: NodeId, nodes: NodeId, offsets: &[i64]) {
        self.touch(site, owners, 1, true);
        for &offset in offsets {
            self.stored(site, owners, offset, nodes);
        }
    }

    fn read_text(&mut self, site: &Site<'p>, strings: impl Iterator<Item = NodeId>) {
        for string in strings {
            let text = self.loaded(site, string, 0);
            self.touch(site, text, 1, false);
        }
    }

    /// Gives a string a buffer that this call allocates.
    fn grow(&mut self, site: &Site<'p>, callee: SymbolId, string: NodeId) {
        let buffer = self.heap_object(site, callee, false, Shape::Bytes);
        self.stored(site, string, 0, buffer);
    }

    /// A string's first word points to its text. Short text lies in the string itself, which
    /// every method touches.
    fn string(
        &mut self,
        site: &Site<'p>,
        callee: SymbolId,
        method: &str,
        rest: &str,
    ) -> Option<()> {
        let pointers = || site.arguments.iter().copied().flatten();
        for pointer in pointers() {
            self.touch(site, pointer, 1, false);
        }
        let this = site.argument(0)?;
        let takes_string = rest.contains("S4_");
        match method {
            "size" | "length" | "empty" | "capacity" | "max_size" | "get_allocator" | "D1"
            | "D2" | "_M_dispose" | "_M_local_data" | "_M_get_allocator" => {}
            "C1" | "C2" if site.arguments.len() == 1 => {}
            "C1" | "C2" | "aS" | "assign" | "swap"
                if rest.starts_with("EOS4_") || method == "swap" =>
            {
                let other = site.argument(1)?;
                let text = self.loaded(site, other, 0);
                self.stored(site, this, 0, text);
                if method == "swap" {
                    let text = self.loaded(site, this, 0);
                    self.stored(site, other, 0, text);
                }
                self.returns(site, this);
            }
            "_M_create" => {
                let buffer = self.heap_object(site, callee, false, Shape::Bytes);
                self.returns(site, buffer);
            }
            "_M_data" | "_Alloc_hider" if site.arguments.len() > 1 => {
                self.stored(site, this, 0, site.argument(1)?)
            }
            "C1" | "C2" | "aS" | "pL" | "assign" | "append" | "insert" | "replace"
            | "push_back" | "resize" | "reserve" | "shrink_to_fit" | "substr" | "_M_append"
            | "_M_assign" | "_M_replace" | "_M_replace_aux" | "_M_mutate" | "_M_construct" => {
                self.grow(site, callee, this);
                self.read_text(
                    site,
                    pointers().take(if takes_string || method == "substr" {
                        2
                    } else {
                        1
                    }),
                );
                self.returns(site, this);
            }
            _ => {
                self.read_text(site, pointers().take(if takes_string { 2 } else { 1 }));
                let text = self.loaded(site, this, 0);
                self.returns(site, text);
            }
        }
        Some(())
    }
}
