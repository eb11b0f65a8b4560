import { isHex, type NostrEvent } from '../../../src/nostr/event.js'
import { FOLLOW_LIST, PROFILE } from '../../../src/nostr/relay-list.js'
import { type Child, h } from '../../dom.js'
import { count, shortKey } from '../../format.js'

const SHOWN = 30

/** What people call themselves, as far as the archive knows. The list is still of use without. */
async function namesOf(keys: string[]): Promise<Map<string, string>> {
  const filter = JSON.stringify({ kinds: [PROFILE], authors: keys.filter((key) => isHex(key)) })
  const response = await fetch(`archive/events?${new URLSearchParams({ filter })}`).catch(() => undefined)
  const names = new Map<string, string>()
  for (const line of response?.ok ? (await response.text()).split('\n') : []) {
    try {
      const { pubkey, content }: NostrEvent = JSON.parse(line)
      const { display_name, name } = JSON.parse(content)
      if (display_name || name) names.set(pubkey, String(display_name || name).slice(0, 40))
    } catch {
      // The last line is empty, and a profile may hold anything.
    }
  }
  return names
}

/** What signing an old version anew would bring back, and what it would take away. */
export async function difference(
  kind: number,
  { added, removed }: { added: string[]; removed: string[] },
): Promise<Child> {
  const names =
    kind === FOLLOW_LIST ? await namesOf([added, removed].flatMap((side) => side.slice(0, SHOWN))) : undefined
  const entry = (text: string): Child =>
    names && isHex(text)
      ? [names.has(text) && [h('bdi', {}, names.get(text)), ' '], h('code', {}, shortKey(text))]
      : h('bdi', {}, text.slice(0, 200))
  const side = (title: string, entries: string[]): HTMLElement =>
    h(
      'div',
      {},
      h('b', {}, `${title} ${count(entries.length)}`),
      h(
        'ul',
        { tabindex: 0, 'aria-label': title },
        entries.slice(0, SHOWN).map((text) => h('li', {}, entry(text))),
        entries.length > SHOWN && h('li', { class: 'faint' }, `and ${count(entries.length - SHOWN)} more`),
      ),
    )
  return h('div', { class: 'difference' }, side('Brings back', added), side('Takes away', removed))
}
