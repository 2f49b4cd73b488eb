; struct node { long key; struct node *next; } *head;
; void visit(struct node *item) { head = item->next; visit(head); }
%struct.node = type { i64, ptr }

@head = global ptr null, !dbg !4

define void @visit(ptr %item) !dbg !10 {
  %slot = alloca ptr
  store ptr %item, ptr %slot
    #dbg_declare(ptr %slot, !12, !DIExpression(), !13)
  %again = load ptr, ptr %slot, !dbg !13
  %field = getelementptr %struct.node, ptr %again, i32 0, i32 1, !dbg !13
  %next = load ptr, ptr %field, !dbg !13
  store ptr %next, ptr @head, !dbg !13
  call void @visit(ptr %next), !dbg !13
  ret void
}

!llvm.dbg.cu = !{!0}
!llvm.module.flags = !{!2}

!0 = distinct !DICompileUnit(language: DW_LANG_C11, file: !1, emissionKind: FullDebug, globals: !{!4})
!1 = !DIFile(filename: "trial.c", directory: "/")
!2 = !{i32 2, !"Debug Info Version", i32 3}
!3 = !DIBasicType(name: "long", size: 64, encoding: DW_ATE_signed)
!4 = !DIGlobalVariableExpression(var: !5, expr: !DIExpression())
!5 = distinct !DIGlobalVariable(name: "head", scope: !0, file: !1, line: 1, type: !6, isDefinition: true)
!6 = !DIDerivedType(tag: DW_TAG_pointer_type, baseType: !7, size: 64)
!7 = distinct !DICompositeType(tag: DW_TAG_structure_type, name: "node", file: !1, line: 1, size: 128, elements: !{!8, !9})
!8 = !DIDerivedType(tag: DW_TAG_member, name: "key", scope: !7, baseType: !3, size: 64)
!9 = !DIDerivedType(tag: DW_TAG_member, name: "next", scope: !7, baseType: !6, size: 64, offset: 64)
!10 = distinct !DISubprogram(name: "visit", scope: !1, file: !1, line: 2, type: !11, spFlags: DISPFlagDefinition, unit: !0)
!11 = !DISubroutineType(types: !{null, !6})
!12 = !DILocalVariable(name: "item", arg: 1, scope: !10, file: !1, line: 2, type: !6)
!13 = !DILocation(line: 2, scope: !10)
