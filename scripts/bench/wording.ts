// Text with a natural spread of words, for the events of the mix, whose own vocabulary is too small to try a search.
import type { Draft } from './mix.js'

const SYLLABLES = [...'tnsrlmdkbpgvhjwfz'].flatMap((consonant) => [...'aeoiu'].map((vowel) => consonant + vowel))
/** Up to this rank a word's share falls as 1/rank, and beyond it as 1/rank², as in large collections of real text. */
const CORE_WORDS = 10_000
const WITH_TEXT = [1, 42, 1111, 9802, 30_023]

/** The word of a rank, from 0. The commonest is 7% of all words, and rarer ones are longer. */
export function word(rank: number): string {
  const rest = Math.floor(rank / SYLLABLES.length)
  return SYLLABLES[rank % SYLLABLES.length] + (rest > 0 ? `${word(rest - 1)}n` : '')
}

export class Wording {
  private readonly core = Array.from({ length: CORE_WORDS }, (_, rank) => word(rank))

  constructor(private state: number) {}

  random(): number {
    this.state = (this.state * 48_271) % 2_147_483_647
    return this.state / 2_147_483_647
  }

  pick<Item>(items: Item[]): Item {
    return items[Math.floor(this.random() * items.length)]
  }

  word(): string {
    const roll = this.random() * (Math.log(CORE_WORDS) + 1)
    return roll < 1 ? word(Math.floor(CORE_WORDS / (1e-6 + roll))) : this.core[Math.floor(Math.exp(roll - 1)) - 1]
  }

  text(words: number): string {
    return Array.from({ length: words }, () => this.word()).join(' ')
  }

  /** The commonest first syllable begins a tenth of all names. */
  name(): string {
    const syllable = (): string => SYLLABLES[Math.floor(this.random() ** 2 * SYLLABLES.length)]
    return Array.from({ length: 2 + 3 * this.random() }, syllable).join('')
  }

  /** The same event with as many words, and the same links. Three texts in ten are not plain ASCII. */
  readonly reword = (draft: Draft): Draft => {
    const reworded = (text: string): string =>
      text.replace(/\S+/g, (old) => (old.startsWith('https:') ? old : this.word()))
    if (draft.kind === 0) {
      const [name, { about, picture }] = [this.name(), JSON.parse(draft.content)]
      const fields = { name, display_name: `${name} ${this.name()}`, nip05: `${name}@${this.word()}.example` }
      return { ...draft, content: JSON.stringify({ ...fields, about: reworded(about), picture }) }
    }
    if (!WITH_TEXT.includes(draft.kind)) return draft
    const tags = draft.tags.map((tag) => (tag[0] === 't' || tag[0] === 'title' ? [tag[0], reworded(tag[1])] : tag))
    return { ...draft, tags, content: reworded(draft.content) + (this.random() < 0.3 ? ' é 🤙' : '') }
  }
}
