/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Maps that no program reads. Every other map is declared beside the code that uses it. */
#pragma once

#include "base.h"

enum note {
	NOTE_STATUS,
	NOTE_RULE_SET,
};

struct note_key {
	enum note kind;
	__u32 id;
	__u32 chunk;
};

struct note_chunk {
	__u32 length;
	__u8 bytes[956];
};

/* Chunks of gzipped JSON, with which the command line and the next agent interpret other maps. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 65536);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct note_key);
	__type(value, struct note_chunk);
} notes SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} last_endpoint SEC(".maps");

struct barrier_filler {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
};

/*
 * The agent writes here to wait for an RCU grace period: a write to a map of maps returns only when
 * every program that was running has finished.
 */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(values, struct barrier_filler);
} grace_period SEC(".maps");
