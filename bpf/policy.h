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

static __always_inline const struct view *policy_view(const struct policy_context *policy,
						      const struct rule_set *set)
{
	return &set->views[policy->view & 1];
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
static __always_inline __u64 policy_find(struct policy_context *policy, const struct rule_set *set)
{
	const struct bitmap *by_class = NULL, *by_cidr = NULL, *by_port = NULL, *by_name = NULL;
	const struct view *view;

	if (policy->class_id)
		by_class = policy_by_class(policy);
	if (by_class && (policy->class_id == CLASS_UNPLACED || policy->class_id == CLASS_UNLOCATED))
		policy->is_class_unknown = true;
	if (set->uses_named_ports && policy->class_id)
		by_name =
			policy->class_id == CLASS_UNPLACED ? by_class : policy_by_port_name(policy);
	if (set->uses_cidrs)
		by_cidr = policy_by_cidr(policy);
	if (set->uses_ports)
		by_port = policy_by_port(policy);

	/* A missing row adds no bits; neither does a bitmap that is ORed in anyway. */
	by_class = by_class ?: &set->any_peer;
	by_cidr = by_cidr ?: &set->any_peer;
	by_port = by_port ?: &set->any_port;
	by_name = by_name ?: &set->any_port;

	view = policy_view(policy, set);
	for (__u64 i = 0; i < BITMAP_WORDS && i < set->words; i++) {
		__u64 matched = (set->any_peer.words[i] | by_class->words[i] | by_cidr->words[i]) &
				(set->any_port.words[i] | by_port->words[i] | by_name->words[i]) &
				view->rules.words[i];

		if (!matched)
			continue;
		matched &= bits_from(READ_ONCE(policy->rule) - 64 * i);
		if (matched)
			return 64 * i + count_bits(~matched & (matched - 1));
	}
	return MAX_RULES;
}

/* The audit meets the enforced rules a second time, and leaves their counts alone. */
static __always_inline void policy_count(const struct policy_context *policy,
					 const struct rule *rule)
{
	__u64 *count;

	if (rule->audited != (policy->view == VIEW_AUDITED) ||
	    policy->counting == COUNTING_NOTHING ||
	    (policy->counting == COUNTING_DROPS && rule->action != ACTION_DENY))
		return;
	count = bpf_map_lookup_elem(&rule_counters, &rule->counter);
	if (count)
		++*count;
	if (rule->action == ACTION_LOG)
		report(policy, REPORT_KIND_LOGGED);
}

static __always_inline enum reason policy_apply(struct policy_context *policy,
						const struct rule_set *set)
{
	const struct rule *rule = &set->rules[READ_ONCE(policy->rule) & (MAX_RULES - 1)];

	policy_count(policy, rule);
	if (rule->action == ACTION_ALLOW)
		return policy->is_hairpin ? REASON_SAME_POD : REASON_ALLOW_RULE;
	if (rule->action == ACTION_DENY ||
	    (rule->action == ACTION_PASS && policy->is_class_unknown))
		return REASON_DENY_RULE;
	policy->rule = rule->next;
	return STEP_AGAIN;
}

static __always_inline enum reason policy_unmatched(const struct policy_context *policy,
						    const struct rule_set *set)
{
	if (policy->is_hairpin)
		return REASON_SAME_POD;
	if (!policy_view(policy, set)->isolates)
		return REASON_NO_POLICY;
	if (!protocol_has_ports(policy->protocol) && set->other_protocols == ACTION_ALLOW)
		return REASON_OTHER_PROTOCOL;
	return REASON_NO_RULE;
}

/*
 * Finds and applies one rule. After a Pass or a Log the lookups are made again: the stack has no
 * room to keep their rows. Not static, so that the verifier checks it once and not at every call.
 */
__noinline enum reason policy_step(struct policy_context *policy)
{
	const struct rule_set *set = policy ? rule_set_of(policy->rule_set) : NULL;
	const struct peer *peer;

	if (!set)
		return policy && policy->is_hairpin ? REASON_SAME_POD : REASON_CLOSED_ENDPOINT;
	if (!policy->has_class && (set->uses_classes || set->uses_named_ports)) {
		policy->has_class = true;
		peer = peer_at(policy->peer);
		if (peer)
			policy->class_id = versioned_read(&peer->class_id, policy->epoch);
		else if (set->uses_countries)
			return STEP_LOCATE;
	}
	if (!set->audits)
		policy->skips_audit = true;
	policy->rule = policy_find(policy, set);
	return policy->rule < MAX_RULES ? policy_apply(policy, set) : policy_unmatched(policy, set);
}

static __always_inline enum reason policy_walk(struct policy_context *policy)
{
	enum reason reason;

	policy->rule = 0;
	reason = policy_step(policy);
	if (reason == STEP_LOCATE) {
		policy->class_id = country_class(&policy->peer);
		reason = STEP_AGAIN;
	}
	/* Each step but the last moves past a rule. */
	for (int step = 0; step <= MAX_RULES && reason == STEP_AGAIN; step++)
		reason = policy_step(policy);
	return reason == STEP_AGAIN ? REASON_CLOSED_ENDPOINT : reason;
}

__noinline enum reason policy_evaluate(struct policy_context *policy)
{
	enum reason reason;

	if (!policy)
		return REASON_CLOSED_ENDPOINT;
	if (policy->rule_set == RULE_SET_OPEN)
		return policy->is_hairpin ? REASON_SAME_POD : REASON_NO_POLICY;
	reason = policy_walk(policy);
	match_record(policy);
	if (likely(policy->skips_audit) || reason_drops(reason))
		return reason;

	policy->view = VIEW_AUDITED;
	if (!reason_drops(policy_walk(policy)))
		return reason;
	match_record_audit(policy);
	if (policy->counting != COUNTING_NOTHING)
		report(policy, REPORT_KIND_AUDITED);
	return REASON_AUDITED;
}
