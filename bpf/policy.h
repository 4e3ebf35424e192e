/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The verdict of a rule set: that of the lowest bit that survives all the tables in rules.h. */
#pragma once

#include "countries.h"
#include "match.h"
#include "reports.h"
#include "rules.h"
#include "verdict.h"

/* In place of a verdict: take another step, or find the peer's country first. */
#define STEP_AGAIN ((enum reason)REASONS_PER_HOOK)
#define STEP_LOCATE ((enum reason)(REASONS_PER_HOOK + 1))

/* Whether a rule could drop a packet. An audited one never does. */
static __always_inline bool policy_enforces(__u32 id)
{
	const struct rule_set *set = id == RULE_SET_OPEN ? NULL : rule_set_of(id);

	return set ? set->enforces : id != RULE_SET_OPEN;
}

static __always_inline bool policy_has_denials(__u32 id)
{
	const struct rule_set *set = rule_set_of(id);

	return set && set->denies;
}

static __always_inline const struct view *policy_view(const struct question *question,
						      const struct rule_set *set)
{
	return &set->views[question->view & 1];
}

/* All of a word for a `first` below 0, and none of it past 63. The verifier is spared a branch. */
static __always_inline __u64 bits_from(__s64 first)
{
	__s64 is_below = first >> 63, is_inside = (first - 64) >> 63;

	barrier_var(is_below);
	barrier_var(is_inside);
	return (~0ULL << (first & 63) | is_below) & is_inside;
}

/* The first rule that matches, from `question->rule` on; or MAX_RULES. */
static __always_inline __u64 policy_find(struct question *question, const struct rule_set *set)
{
	const struct bitmap *by_class = NULL, *by_cidr = NULL, *by_port = NULL, *by_name = NULL;
	const struct view *view;

	if (question->class_id)
		by_class = policy_by_class(question);
	if (by_class &&
	    (question->class_id == CLASS_UNPLACED || question->class_id == CLASS_UNLOCATED))
		question->is_in_doubt = true;
	if (set->uses_named_ports && question->class_id)
		by_name = question->class_id == CLASS_UNPLACED ? by_class :
								 policy_by_port_name(question);
	if (set->uses_cidrs)
		by_cidr = policy_by_cidr(question);
	if (set->uses_ports)
		by_port = policy_by_port(question);

	/* A missing row adds no bits; neither does a bitmap that is ORed in anyway. */
	by_class = by_class ?: &set->any_peer;
	by_cidr = by_cidr ?: &set->any_peer;
	by_port = by_port ?: &set->any_port;
	by_name = by_name ?: &set->any_port;

	view = policy_view(question, set);
	for (__u64 i = 0; i < BITMAP_WORDS && i < set->words; i++) {
		__u64 matched = (set->any_peer.words[i] | by_class->words[i] | by_cidr->words[i]) &
				(set->any_port.words[i] | by_port->words[i] | by_name->words[i]) &
				view->rules.words[i];

		if (!matched)
			continue;
		matched &= bits_from(READ_ONCE(question->rule) - 64 * i);
		if (matched)
			return 64 * i + count_bits(~matched & (matched - 1));
	}
	return MAX_RULES;
}

/* The audit meets the enforced rules a second time, and leaves their counts alone. */
static __always_inline void policy_count(const struct question *question, const struct rule *rule)
{
	__u64 *count;

	if (rule->audited != (question->view == VIEW_AUDITED) ||
	    question->counting == COUNTING_NOTHING ||
	    (question->counting == COUNTING_DROPS && rule->action != ACTION_DENY))
		return;
	count = bpf_map_lookup_elem(&rule_counters, &rule->counter);
	if (count)
		++*count;
	if (rule->action == ACTION_LOG)
		report(question, REPORT_KIND_LOGGED);
}

static __always_inline enum reason policy_apply(struct question *question,
						const struct rule_set *set)
{
	const struct rule *rule = &set->rules[READ_ONCE(question->rule) & (MAX_RULES - 1)];

	policy_count(question, rule);
	if (rule->action == ACTION_ALLOW)
		return question->is_hairpin ? REASON_SAME_POD : REASON_ALLOW_RULE;
	if (rule->action == ACTION_DENY || (rule->action == ACTION_PASS && question->is_in_doubt))
		return REASON_DENY_RULE;
	question->rule = rule->next;
	return STEP_AGAIN;
}

static __always_inline enum reason policy_unmatched(const struct question *question,
						    const struct rule_set *set)
{
	if (question->is_hairpin)
		return REASON_SAME_POD;
	if (!policy_view(question, set)->isolates)
		return REASON_NO_POLICY;
	if (!protocol_has_ports(question->protocol) && set->other_protocols == ACTION_ALLOW)
		return REASON_OTHER_PROTOCOL;
	return REASON_NO_RULE;
}

/*
 * Finds and applies one rule. After a Pass or a Log the lookups are made again: the stack has no
 * room to keep their rows. Not static, so that the verifier checks it once and not at every call.
 */
__noinline enum reason policy_step(struct question *question)
{
	const struct rule_set *set = question ? rule_set_of(question->rule_set) : NULL;
	const struct peer *peer;

	if (!set)
		return question && question->is_hairpin ? REASON_SAME_POD : REASON_CLOSED_ENDPOINT;
	if (!question->has_class && (set->uses_classes || set->uses_named_ports)) {
		question->has_class = true;
		peer = peer_at(question->peer);
		if (peer)
			question->class_id = versioned_read(&peer->class_id, question->epoch);
		else if (set->uses_countries)
			return STEP_LOCATE;
	}
	if (!set->audits)
		question->skips_audit = true;
	question->rule = policy_find(question, set);
	return question->rule < MAX_RULES ? policy_apply(question, set) :
					    policy_unmatched(question, set);
}

static __always_inline enum reason policy_walk(struct question *question)
{
	enum reason reason;

	question->rule = 0;
	reason = policy_step(question);
	if (reason == STEP_LOCATE) {
		question->class_id = country_class(&question->peer);
		reason = STEP_AGAIN;
	}
	/* Each step but the last moves past a rule. */
	for (int step = 0; step <= MAX_RULES && reason == STEP_AGAIN; step++)
		reason = policy_step(question);
	return reason == STEP_AGAIN ? REASON_CLOSED_ENDPOINT : reason;
}

__noinline enum reason policy_judge(struct question *question)
{
	enum reason reason;

	if (!question)
		return REASON_CLOSED_ENDPOINT;
	if (question->rule_set == RULE_SET_OPEN)
		return question->is_hairpin ? REASON_SAME_POD : REASON_NO_POLICY;
	reason = policy_walk(question);
	ruling_note(question);
	if (likely(question->skips_audit) || reason_drops(reason))
		return reason;

	question->view = VIEW_AUDITED;
	if (!reason_drops(policy_walk(question)))
		return reason;
	ruling_note_audit(question);
	if (question->counting != COUNTING_NOTHING)
		report(question, REPORT_KIND_AUDITED);
	return REASON_AUDITED;
}
