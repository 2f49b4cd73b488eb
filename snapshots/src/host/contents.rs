//! Mapping, copying and freeing the pages behind the host's mapping, whose shape stays as it is.

use std::ops::Range;
use std::sync::Arc;

use super::{HostMapping, Layer, Segment};
use crate::mapping::Mapping;
use crate::pages::{Page, bytes};

impl HostMapping {
    /// Maps the anonymous ones of `pages`, if only to the kernel's zeros, so that they can be protected.
    pub(crate) fn map_anonymous_pages(&self, pages: &Range<usize>) {
        for layer in self.layers().filter(|layer| layer.beneath.is_none()) {
            let part = layer.pages.start.max(pages.start)..layer.pages.end.min(pages.end);
            self.space
                .mapping
                .advise(bytes(&part), libc::MADV_POPULATE_READ);
        }
    }

    /// Those of the frozen `pages` that lie over no hole. Over our own file, a page that `is_filled`
    /// needs no question.
    pub(crate) fn backed(
        &self,
        pages: &Range<usize>,
        is_filled: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        let mut found = Vec::new();
        for Layer {
            pages: all,
            beneath,
        } in self.segments_from(pages.start).iter().map(|it| &it.layer)
        {
            let mut data = 0;
            for page in all.start.max(pages.start)..all.end.min(pages.end) {
                data = match beneath {
                    Some(file) if Arc::ptr_eq(file, &self.file) && is_filled(page) => page,
                    Some(_) if page <= data && data > 0 => data,
                    Some(file) => file.data_from(page).unwrap_or(page),
                    None => page,
                };
                found.extend((data == page).then_some(page));
            }
        }
        found
    }

    /// Maps a block that was unmapped as it became a huge page, so that it counts as resident again.
    pub(crate) fn map_again(&self, block: &Range<usize>) {
        let frozen = block.start..block.end.min(self.frozen()).max(block.start);
        for Segment { layer, window } in self.segments_from(frozen.start).iter().take(1) {
            let (first, end) = (layer.pages.start, frozen.end.min(layer.pages.end));
            window.advise(
                bytes(&(frozen.start - first..end - first)),
                libc::MADV_POPULATE_READ,
            );
        }
        if block.end <= self.live().end && self.is_unsplit(frozen.end..block.end) {
            (self.space.mapping).advise(bytes(&(frozen.end..block.end)), libc::MADV_POPULATE_READ);
        }
    }

    /// Copies these frozen pages, which ascend, into the file. Fails if the program has closed one.
    pub(crate) fn copy_to_file(&self, pages: &[usize]) -> bool {
        let pairs = pages
            .iter()
            .map(|&page| (self.space.page(page), self.page(page)));
        Page::copy_checked(pairs)
    }

    /// Frees these pages of the file, which then read as zeros. The host's private pages stay. Says
    /// whether it could, and allocates nothing.
    pub(crate) fn punch(&self, pages: Range<usize>) -> bool {
        let remove = |mapping: &Mapping, first: usize, all: &Range<usize>| {
            let part = pages.start.max(all.start)..pages.end.min(all.end);
            part.is_empty()
                || mapping.advise(
                    bytes(&(part.start - first..part.end - first)),
                    libc::MADV_REMOVE,
                )
        };
        let mut frozen = self.segments_from(pages.start).iter();
        frozen.all(|it| remove(&it.window, it.layer.pages.start, &it.layer.pages))
            && remove(&self.space.mapping, 0, &self.live())
    }
}
